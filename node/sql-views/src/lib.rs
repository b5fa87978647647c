//! The SYS and INFORMATION_SCHEMA views.
