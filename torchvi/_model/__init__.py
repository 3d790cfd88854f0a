"""What the user wrote, and the checks on it. It knows no solver."""
