//! Reads what a partner asks of our SOAP receiver.

use super::{SAMLP, Status, Version};
use crate::protocol::checks::MAX_ASSERTIONS;
use crate::refusal::{Code, Refusal};
use crate::xml::{Node, Read};

pub struct Request {
    pub id: String,
    /// The version to answer in.
    pub version: Version,
    pub question: Question,
}

pub enum Question {
    Artifacts(Vec<String>),
    /// A request that gets only this status and message.
    Unanswerable(Status, String),
}

impl Request {
    pub fn read(request: Node) -> Result<Self, Refusal> {
        if !request.is((SAMLP, "Request")) {
            return Err(
                Code::BadXml.because(format!("<{}> is not a SAML 1 Request", request.local_name()))
            );
        }
        let id = request.required("RequestID")?.to_owned();
        let (version, question) = match Version::of(request) {
            Ok(version) => {
                let unreadable =
                    |refusal: Refusal| Question::Unanswerable(Status::Requester, refusal.cause);
                (version, read_question(request).unwrap_or_else(unreadable))
            }
            Err((major, _)) => {
                let status = if matches!(major, "" | "0") {
                    Status::VersionTooLow
                } else {
                    Status::VersionTooHigh
                };
                (
                    Version::V1_1,
                    Question::Unanswerable(
                        status,
                        "versions 1.0 and 1.1 are understood".to_owned(),
                    ),
                )
            }
        };
        Ok(Self { id, version, question })
    }
}

fn read_question(request: Node) -> Result<Question, Refusal> {
    let artifacts: Vec<_> = request.all((SAMLP, "AssertionArtifact")).map(Read::content).collect();
    match artifacts.len() {
        1..=MAX_ASSERTIONS => Ok(Question::Artifacts(artifacts)),
        count => Err(Code::BadXml.because(format!(
            "the request has {count} artifacts; 1 to {MAX_ASSERTIONS} are taken"
        ))),
    }
}
