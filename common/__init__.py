"""What every layer needs: errors, file reading, settings, small maths and the compiler."""
