"""What an array's names and coordinates say of its axes and channels, in memory or in a file."""
