//! JSON to and from a tree, so that tests and the fuzzer can run the codec without Lua.

use tuttidb_store::value::Blob;

use super::super::{Budget, Data, Fault};
use super::{Builder, Encoder, Options, Scalar, cannot_encode, decode_into};

pub fn decode(input: &[u8], options: &Options, budget: Budget) -> Result<Data, Fault> {
    let mut builder = TreeBuilder { stack: Vec::new(), budget };
    decode_into(input, options, &mut builder).map(|()| builder.pop())
}

struct TreeBuilder {
    stack: Vec<Data>,
    budget: Budget,
}

impl TreeBuilder {
    fn push(&mut self, data: Data) -> Result<(), Fault> {
        self.stack.push(data);
        self.budget.spend_on_node()
    }

    fn pop(&mut self) -> Data {
        self.stack.pop().expect("the decoder pops only what it pushed")
    }
}

impl Builder for TreeBuilder {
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

    fn push_object(&mut self) -> Result<(), Fault> {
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
        let Some(Data::Map(pairs)) = self.stack.last_mut() else { panic!("no object is open") };
        pairs.push((key, value));
        Ok(())
    }
}

pub fn encode(data: &Data, options: &Options, budget: Budget) -> Result<Vec<u8>, Fault> {
    let mut encoder = Encoder::new(*options, budget);
    write(&mut encoder, data).map(|()| encoder.finish())
}

fn write(encoder: &mut Encoder, data: &Data) -> Result<(), Fault> {
    match data {
        Data::Array(items) => {
            encoder.open(b'[')?;
            items.iter().try_for_each(|item| write(encoder, item).map(|()| encoder.comma()))?;
            encoder.close(b']');
        }
        Data::Map(pairs) => {
            encoder.open(b'{')?;
            for (key, value) in pairs {
                encoder.key(scalar(key)?)?;
                write(encoder, value)?;
                encoder.comma();
            }
            encoder.close(b'}');
        }
        other => encoder.scalar(scalar(other)?)?,
    }
    Ok(())
}

fn scalar(data: &Data) -> Result<Scalar<'_>, Fault> {
    Ok(match data {
        Data::Null => Scalar::Null,
        Data::Bool(value) => Scalar::Bool(*value),
        Data::Number(number) => Scalar::Number(*number),
        Data::Text(text) => Scalar::Text(text),
        _ => return Err(cannot_encode("value", "type not supported")),
    })
}
