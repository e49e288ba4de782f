"""What every layer needs: errors, file reading, the settings decoder and the compiler."""
