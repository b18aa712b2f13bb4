"""The ZeroMQ link: a transport that outlives a cut connection."""
