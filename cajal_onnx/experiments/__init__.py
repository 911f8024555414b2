"""The paper's experiments on MNIST, and the sum benchmark. Only their command line is public."""
