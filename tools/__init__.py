"""What builds, emulates, interprets and tunes the kernels. Only the build is shipped, in the source archive."""
