"""Other people's files as MRD scans."""
