//! Reading the file, and the kinds of value that many tables have.

pub mod file;

pub mod values;

pub mod keys;

pub mod mapper;
