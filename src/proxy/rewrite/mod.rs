//! For an app that thinks it lives at another host or path than the public one.

pub mod gzip;
pub mod url_map;

pub mod headers;
pub mod inward;
pub mod text;

mod html;

pub mod body;

pub mod links;
