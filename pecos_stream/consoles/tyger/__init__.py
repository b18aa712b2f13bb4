"""A stand-in for the Tyger client, through which MaRGE sends its scans to a GPU server."""
