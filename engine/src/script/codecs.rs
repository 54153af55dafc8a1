//! The formats that scripts can read and write, as plain functions over bytes. They do not depend
//! on Lua.

pub mod json;
pub mod msgpack;
pub mod packing;
pub mod pattern;
pub mod tree;

use tuttidb_store::value::Blob;

/// No value is built or walked deeper than this, whatever a script asks for.
pub const MAX_DEPTH: usize = 1000;

#[derive(Clone, Copy)]
pub enum Scalar<'a> {
    Null,
    Bool(bool),
    Number(f64),
    Text(&'a [u8]),
}

/// Builds a value on a stack, as a decoder reads it.
pub trait Builder {
    type Error: From<Fault>;

    fn push_scalar(&mut self, scalar: Scalar) -> Result<(), Self::Error>;
    fn push_array(&mut self) -> Result<(), Self::Error>;
    fn push_map(&mut self) -> Result<(), Self::Error>;
    /// Pops a value into the array below it, which has `len` items so far.
    fn pop_item(&mut self, len: usize) -> Result<(), Self::Error>;
    /// Pops a value and its key into the map below them, which was given `len` fields so far.
    fn pop_field(&mut self, len: usize) -> Result<(), Self::Error>;
}

/// A value that owns its contents, and needs no Lua.
#[derive(Clone, Debug, PartialEq)]
pub enum Data {
    Null,
    Bool(bool),
    Number(f64),
    Text(Blob),
    Array(Vec<Data>),
    Map(Vec<(Data, Data)>),
}

impl Data {
    /// Returns `None` for an array or a map.
    pub fn scalar(&self) -> Option<Scalar<'_>> {
        match self {
            Self::Null => Some(Scalar::Null),
            Self::Bool(value) => Some(Scalar::Bool(*value)),
            Self::Number(number) => Some(Scalar::Number(*number)),
            Self::Text(text) => Some(Scalar::Text(text)),
            Self::Array(_) | Self::Map(_) => None,
        }
    }
}

#[derive(Debug, PartialEq)]
pub enum Fault {
    Invalid(String),
    /// An invalid argument: its position in the script's call, and the message.
    Argument(usize, String),
    /// The [`Budget`] is exhausted.
    TooLarge,
}

impl From<&str> for Fault {
    fn from(message: &str) -> Self {
        Self::Invalid(message.into())
    }
}

/// The bytes that a codec may still allocate.
pub struct Budget(pub usize);

impl Budget {
    pub fn spend(&mut self, bytes: usize) -> Result<(), Fault> {
        self.0 = self.0.checked_sub(bytes).ok_or(Fault::TooLarge)?;
        Ok(())
    }

    pub fn spend_on_node(&mut self) -> Result<(), Fault> {
        self.spend(size_of::<Data>())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::tree::{from_json, from_msgpack, to_json, to_msgpack};
    use super::*;

    fn budget() -> Budget {
        Budget(1 << 20)
    }

    fn trees() -> impl Strategy<Value = Data> {
        let text = || any::<Vec<u8>>().prop_map(|bytes| Data::Text(Blob::new(&bytes)));
        let leaves = prop_oneof![
            Just(Data::Null),
            any::<bool>().prop_map(Data::Bool),
            (any::<i32>(), -2..12)
                .prop_map(|(n, shift)| Data::Number(f64::from(n) * 2f64.powi(shift))),
            text(),
        ];
        leaves.prop_recursive(4, 64, 20, move |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 1..20).prop_map(Data::Array),
                prop::collection::vec((text(), inner), 1..20).prop_map(Data::Map),
            ]
        })
    }

    #[test]
    fn text_at_the_edge_of_each_length_encoding_reads_back() {
        let (mut rng, options) = (fastrand::Rng::with_seed(1), json::Options::default());
        for len in [0, 31, 32, 255, 256, 65_535, 65_536] {
            let text = Data::Text(Blob::new(&(0..len).map(|_| rng.u8(..)).collect::<Vec<_>>()));
            let (json, mut packed) = (to_json(&text, &options, budget()).unwrap(), Vec::new());
            assert_eq!(from_json(&json, &options, budget()).unwrap(), text);
            to_msgpack(&text, &mut packed);
            assert_eq!(from_msgpack(&mut &packed[..], &mut budget()).unwrap(), text);
        }
    }

    /// Supplies one number, then one string.
    struct Pair(f64, Vec<u8>);

    impl packing::Source for Pair {
        type Error = Fault;

        fn number(&mut self) -> Result<f64, Fault> {
            Ok(self.0)
        }

        fn text(&mut self) -> Result<&[u8], Fault> {
            Ok(&self.1)
        }

        fn position(&self) -> usize {
            0
        }
    }

    proptest! {
        #[test]
        fn what_is_packed_unpacks_to_the_same(
            lead in "[<>](![248])?x{0,3}(i[4-8]|l|d)",
            number: i32,
            text in prop::collection::vec(any::<u8>(), 1..300),
        ) {
            let format = format!("{lead}c{}", text.len());
            let expected = vec![Data::Number(number.into()), Data::Text(Blob::new(&text))];
            let mut pair = Pair(number.into(), text);
            let packed = packing::pack(format.as_bytes(), &mut pair, budget()).unwrap();
            let unpacked = packing::unpack(format.as_bytes(), &packed, 0, budget());
            prop_assert_eq!(unpacked, Ok((expected, packed.len())));
        }

        #[test]
        fn any_number_is_encoded_without_loss(bits: u64) {
            let number = Data::Number(f64::from_bits(bits));
            prop_assume!(f64::from_bits(bits).is_finite());
            let mut packed = Vec::new();
            to_msgpack(&number, &mut packed);
            prop_assert_eq!(&from_msgpack(&mut &packed[..], &mut budget()).unwrap(), &number);
            let options = json::Options { precision: 17, ..json::Options::default() };
            let text = to_json(&number, &options, budget()).unwrap();
            prop_assert_eq!(from_json(&text, &options, budget()).unwrap(), number);
        }

        #[test]
        fn damaged_messages_decode_without_a_panic(tree in trees(), at: prop::sample::Index, byte: u8) {
            let options = json::Options::default();
            let (text, mut packed) = (to_json(&tree, &options, budget()).unwrap(), Vec::new());
            to_msgpack(&tree, &mut packed);
            for mut bytes in [text, packed] {
                *at.get_mut(&mut bytes) = byte;
                _ = from_json(&bytes, &options, budget());
                _ = from_msgpack(&mut &bytes[..], &mut budget());
            }
        }

        #[test]
        fn what_is_encoded_decodes_to_the_same(tree in trees()) {
            let options = json::Options::default();
            let text = to_json(&tree, &options, budget()).unwrap();
            prop_assert_eq!(&from_json(&text, &options, budget()).unwrap(), &tree);

            let mut packed = Vec::new();
            to_msgpack(&tree, &mut packed);
            let mut rest = &packed[..];
            prop_assert_eq!(from_msgpack(&mut rest, &mut budget()).unwrap(), tree);
            prop_assert!(rest.is_empty());
        }

        #[test]
        fn a_cut_message_is_missing_bytes(tree in trees(), cut: prop::sample::Index) {
            let mut packed = Vec::new();
            to_msgpack(&tree, &mut packed);
            let result = from_msgpack(&mut &packed[..cut.index(packed.len())], &mut budget());
            prop_assert_eq!(result, Err("Missing bytes in input.".into()));
        }

        #[test]
        fn unpacking_stays_within_its_input(format in "[<>!xbBhHlLTiIcsfd0-9 ]{0,8}", input: Vec<u8>) {
            if let Ok((_, end)) = packing::unpack(format.as_bytes(), &input, 0, budget()) {
                prop_assert!(end <= input.len());
            }
        }
    }
}
