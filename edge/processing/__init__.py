"""The method, one folder for each stage. A stage imports no later one."""
