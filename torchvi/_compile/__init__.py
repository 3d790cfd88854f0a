"""Running a step many times, eagerly or compiled."""
