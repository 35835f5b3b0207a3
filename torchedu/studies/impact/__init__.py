"""What a policy changes in a real region: its effects, their derivatives and its yardsticks."""
