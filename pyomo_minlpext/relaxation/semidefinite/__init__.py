"""The semidefinite relaxation of a quadratic program on a box, solved in factored form and bounded safely."""
