"""Recordings as instruments and spreadsheets write them."""
