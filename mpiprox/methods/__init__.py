"""The built-in methods, one file or folder for each."""
