//! Tests of `src/media_plane_control/`.

mod server;
