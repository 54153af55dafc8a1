use crate::command::commands;

commands! { super::LIST;
}
