"""Real figures in bins, each as a sum over P that fitting and scoring share."""
