"""Problems, and the ready ones."""
