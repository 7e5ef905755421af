"""The `tailbite` command and its HTTP server. Their interface is the flags and the routes."""
