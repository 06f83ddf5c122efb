"""What is measured in an image before it is restored: its noise, its faults and its blur."""
