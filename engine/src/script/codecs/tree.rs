//! JSON and MessagePack to and from a tree, so that tests and the fuzzer can run the codecs without
//! Lua.

use tuttidb_store::value::Blob;

use super::json::{self, Encoder, Options, cannot_encode};
use super::{Budget, Builder, Data, Fault, Scalar, msgpack};

pub fn from_json(input: &[u8], options: &Options, mut budget: Budget) -> Result<Data, Fault> {
    let mut builder = TreeBuilder { stack: Vec::new(), budget: &mut budget };
    json::decode(input, options, &mut builder).map(|()| builder.pop())
}

/// Reads the value at the start of `input`, and moves past it.
pub fn from_msgpack(input: &mut &[u8], budget: &mut Budget) -> Result<Data, Fault> {
    let mut builder = TreeBuilder { stack: Vec::new(), budget };
    msgpack::decode(input, &mut builder).map(|()| builder.pop())
}

struct TreeBuilder<'a> {
    stack: Vec<Data>,
    budget: &'a mut Budget,
}

impl TreeBuilder<'_> {
    fn push(&mut self, data: Data) -> Result<(), Fault> {
        self.stack.push(data);
        self.budget.spend_on_node()
    }

    fn pop(&mut self) -> Data {
        self.stack.pop().expect("the decoder pops only what it pushed")
    }
}

impl Builder for TreeBuilder<'_> {
    type Error = Fault;

    fn push_scalar(&mut self, scalar: Scalar) -> Result<(), Fault> {
        self.push(match scalar {
            Scalar::Null => Data::Null,
            Scalar::Bool(value) => Data::Bool(value),
            Scalar::Number(number) => Data::Number(number),
            Scalar::Text(text) => Data::Text(Blob::new(text)),
        })
    }

    fn push_array(&mut self) -> Result<(), Fault> {
        self.push(Data::Array(Vec::new()))
    }

    fn push_map(&mut self) -> Result<(), Fault> {
        self.push(Data::Map(Vec::new()))
    }

    fn pop_item(&mut self, _: usize) -> Result<(), Fault> {
        let item = self.pop();
        let Some(Data::Array(items)) = self.stack.last_mut() else { panic!("no array is open") };
        items.push(item);
        Ok(())
    }

    fn pop_field(&mut self, _: usize) -> Result<(), Fault> {
        let (value, key) = (self.pop(), self.pop());
        let Some(Data::Map(pairs)) = self.stack.last_mut() else { panic!("no map is open") };
        pairs.push((key, value));
        Ok(())
    }
}

pub fn to_json(data: &Data, options: &Options, budget: Budget) -> Result<Vec<u8>, Fault> {
    let mut encoder = Encoder::new(*options, budget);
    write_json(&mut encoder, data).map(|()| encoder.finish())
}

fn write_json(encoder: &mut Encoder, data: &Data) -> Result<(), Fault> {
    let not_scalar = || cannot_encode("table", "table key must be a number or string");
    match data {
        Data::Array(items) => {
            encoder.open(b'[')?;
            items
                .iter()
                .try_for_each(|item| write_json(encoder, item).map(|()| encoder.comma()))?;
            encoder.close(b']');
        }
        Data::Map(pairs) => {
            encoder.open(b'{')?;
            for (key, value) in pairs {
                encoder.key(key.scalar().ok_or_else(not_scalar)?)?;
                write_json(encoder, value)?;
                encoder.comma();
            }
            encoder.close(b'}');
        }
        other => other.scalar().into_iter().try_for_each(|scalar| encoder.scalar(scalar))?,
    }
    Ok(())
}

/// Appends the encoding of `data`.
pub fn to_msgpack(data: &Data, out: &mut Vec<u8>) {
    match data {
        Data::Array(items) => {
            msgpack::start_array(items.len(), out);
            items.iter().for_each(|item| to_msgpack(item, out));
        }
        Data::Map(pairs) => {
            msgpack::start_map(pairs.len(), out);
            pairs
                .iter()
                .flat_map(|(key, value)| [key, value])
                .for_each(|item| to_msgpack(item, out));
        }
        other => other.scalar().into_iter().for_each(|scalar| msgpack::encode(scalar, out)),
    }
}
