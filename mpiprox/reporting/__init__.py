"""After a run, in one process: the reference optimum, theory terms, tables and plots."""
