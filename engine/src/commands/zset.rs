use crate::command::commands;

commands! { super::SORTED_SET;
}
