"""Records: measurements that the prior links, retrieved as one problem. `driver.py` has the stages.

Only a few vectors for each measurement stay in memory. The matrices are on the disk, so the work on a batch can run on
any machine that sees that disk.
"""
