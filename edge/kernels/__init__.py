"""The innermost loops in C. Each has a form in numpy, which defines it and runs where there is no compiler."""
