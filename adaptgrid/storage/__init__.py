"""Solutions on disk, and in the containers of other libraries."""
