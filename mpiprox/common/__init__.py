"""What every layer may use: errors, array types, keys, counters and checksums."""
