"""The rules that all readers share for names, times, frequencies and soundings."""
