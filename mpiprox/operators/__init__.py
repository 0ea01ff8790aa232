"""Objectives and constraint sets."""
