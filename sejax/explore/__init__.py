"""Putting data and encoders to work: inspect, embed, search, map, report, pair and download."""
