"""The loop that steps, adapts and records, and the error control around it."""
