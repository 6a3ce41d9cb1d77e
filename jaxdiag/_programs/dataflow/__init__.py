"""What can be proven about a program from the rules of its operations, with no arithmetic."""
