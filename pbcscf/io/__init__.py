"""Result files and printed reports."""
