"""Users' files to arrays and graphs. Nothing here unpickles or executes what it reads."""
