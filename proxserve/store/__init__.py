"""Where things are kept: jobs and the queue in Redis, matrices and large vectors as blobs."""
