"""What every layer needs: errors, options, locations, threads and progress."""
