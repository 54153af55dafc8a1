use crate::command::commands;

commands! { super::HASH;
}
