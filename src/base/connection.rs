//! A gRPC connection to a daemon.

pub type Connection = tonic::transport::Channel;
