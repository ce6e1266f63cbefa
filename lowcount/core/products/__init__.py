"""What is made for people to look at: reports, pictures, summaries and the demo."""
