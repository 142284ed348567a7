//! Names for the numbers of BER and of LDAP (RFC 4511) that the test clients and relays use.

/// The first byte of a BER element.
pub mod tag {
    pub const BOOLEAN: u8 = 0x01;
    pub const INTEGER: u8 = 0x02;
    pub const OCTET_STRING: u8 = 0x04;
    pub const ENUMERATED: u8 = 0x0a;
    pub const SEQUENCE: u8 = 0x30;
    pub const SET: u8 = 0x31;

    pub const BIND_REQUEST: u8 = 0x60;
    pub const BIND_RESPONSE: u8 = 0x61;
    pub const UNBIND_REQUEST: u8 = 0x42;
    pub const SEARCH_REQUEST: u8 = 0x63;
    pub const SEARCH_RESULT_ENTRY: u8 = 0x64;
    pub const SEARCH_RESULT_DONE: u8 = 0x65;
    pub const SEARCH_RESULT_REFERENCE: u8 = 0x73;
    pub const MODIFY_REQUEST: u8 = 0x66;
    pub const MODIFY_RESPONSE: u8 = 0x67;
    pub const ADD_REQUEST: u8 = 0x68;
    pub const DELETE_REQUEST: u8 = 0x4a;
    pub const DELETE_RESPONSE: u8 = 0x6b;
    pub const MODIFY_DN_REQUEST: u8 = 0x6c;
    pub const COMPARE_REQUEST: u8 = 0x6e;
    pub const COMPARE_RESPONSE: u8 = 0x6f;
    pub const ABANDON_REQUEST: u8 = 0x50;
    pub const EXTENDED_REQUEST: u8 = 0x77;
    pub const EXTENDED_RESPONSE: u8 = 0x78;
    pub const INTERMEDIATE_RESPONSE: u8 = 0x79;

    /// The list of controls that follows the operation in a message.
    pub const CONTROLS: u8 = 0xa0;

    // The credentials in a bind request.
    pub const SIMPLE_PASSWORD: u8 = 0x80;
    pub const SASL_CREDENTIALS: u8 = 0xa3;

    // The fields of an extended operation.
    pub const REQUEST_NAME: u8 = 0x80;
    pub const REQUEST_VALUE: u8 = 0x81;
    pub const RESPONSE_NAME: u8 = 0x8a;

    // The kinds of search filter.
    pub const AND: u8 = 0xa0;
    pub const OR: u8 = 0xa1;
    pub const NOT: u8 = 0xa2;
    pub const EQUALITY: u8 = 0xa3;
    pub const SUBSTRINGS: u8 = 0xa4;
    pub const GREATER_OR_EQUAL: u8 = 0xa5;
    pub const LESS_OR_EQUAL: u8 = 0xa6;
    pub const PRESENT: u8 = 0x87;
    pub const APPROXIMATE: u8 = 0xa8;
    pub const EXTENSIBLE: u8 = 0xa9;

    /// The matching rule in a key of the sort control (RFC 2891).
    pub const ORDERING_RULE: u8 = 0x80;
}

/// The result codes of LDAP operations.
pub mod code {
    pub const SUCCESS: u32 = 0;
    pub const ADMIN_LIMIT_EXCEEDED: u32 = 11;
    pub const BUSY: u32 = 51;
    pub const UNAVAILABLE: u32 = 52;
}

/// The message ID of an unsolicited notification.
pub const UNSOLICITED_ID: u32 = 0;

/// The OID of the notification with which a server says that it is closing the connection.
pub const NOTICE_OF_DISCONNECTION: &str = "1.3.6.1.4.1.1466.20036";
