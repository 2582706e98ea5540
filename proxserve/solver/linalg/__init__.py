"""The linear systems behind the projection and the Newton steps."""
