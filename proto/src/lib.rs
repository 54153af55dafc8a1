//! RESP2, RESP3 and inline requests.
//!
//! Internal to tuttidb: this API may change in any release.

mod inline;
mod number;
mod reply;
mod request;
mod request_buffer;
mod shared;
mod writer;

pub use inline::{quote_word, split_words};
pub use number::{DoubleText, parse_int};
pub use reply::{Reply, ReplyCodec};
pub use request::{MAX_INLINE_LEN, ProtocolError, Request, RequestCodec, write_request};
pub use request_buffer::{RequestBuffer, RequestId};
pub use writer::{Protocol, ReplyWriter, write_bulk, write_bulk_with, write_header};
