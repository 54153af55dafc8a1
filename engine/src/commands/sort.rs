use crate::command::commands;

commands! { super::GENERIC;
}
