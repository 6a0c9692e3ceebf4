"""Arrays and interpolants on disk, and in the containers of other libraries."""
