"""The HTTP front end: it validates, queues and reports, and never solves."""
