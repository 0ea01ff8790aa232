"""The one loop: exchange, step, record, checkpoint, stop."""
