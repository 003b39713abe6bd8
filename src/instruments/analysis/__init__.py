"""Level 2 against other instruments, and over time."""
