"""Tables: policy iteration in a counted model, and the paper's Algorithm 1."""
