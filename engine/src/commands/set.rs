use crate::command::commands;

commands! { super::SET;
}
