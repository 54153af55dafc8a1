//! Stores serde values as JSON.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Arg, Error, FromReply, Reply};

/// A serde value as an argument or a reply, stored as JSON text. With the `json` feature.
///
/// A value that JSON cannot hold, such as a map with tuples for keys, fails its command with
/// [`Error::Encode`].
///
/// ```
/// # #[tokio::main]
/// # async fn main() -> Result<(), tuttidb::Error> {
/// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
/// # let mut conn = db.connect().await?;
/// use tuttidb::Json;
///
/// #[derive(serde::Serialize, serde::Deserialize)]
/// struct Job { id: u32 }
///
/// conn.call::<()>(("RPUSH", "jobs", Json(&Job { id: 7 }))).await?;
/// let Json(job): Json<Job> = conn.call(("LPOP", "jobs")).await?;
/// assert_eq!(job.id, 7);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Json<T>(pub T);

impl<T: Serialize> Arg for Json<T> {
    /// Gives no bytes if the value cannot be encoded.
    fn with_bytes<R>(&self, take: impl FnOnce(&[u8]) -> R) -> R {
        take(&serde_json::to_vec(&self.0).unwrap_or_default())
    }

    fn try_with_bytes<R>(&self, take: impl FnOnce(&[u8]) -> R) -> Result<R, String> {
        serde_json::to_vec(&self.0).map(|text| take(&text)).map_err(|error| error.to_string())
    }
}

impl<T: DeserializeOwned> FromReply for Json<T> {
    fn from_reply(reply: Reply) -> Result<Self, Error> {
        serde_json::from_slice(&reply.parse::<Vec<u8>>()?).map(Self).map_err(|error| Error::Type {
            expected: std::any::type_name::<T>(),
            found: format!("not its JSON: {error}"),
        })
    }
}
