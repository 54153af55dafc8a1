use crate::command::commands;

commands! { super::HYPERLOGLOG;
}
