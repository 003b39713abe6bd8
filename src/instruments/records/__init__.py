"""A record: measurements that the prior links, retrieved as one problem.

Each batch is surveyed, by retrieving its spectra separately. Then the record is smoothed and each batch linearised
again, in turns, until nothing moves. Last, each batch is concluded into level 2. All that grows with the record but a
few vectors stays on disk, and the work on a batch can run on any machine that sees that disk.
"""
