"""Threads, and users' executors."""
