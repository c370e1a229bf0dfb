// The parts of the API's bodies that the page reads. Only the type checker loads this file, and a
// test holds each name against the node's OpenAPI document.

/**
 * @typedef {object} Info
 * @property {"member" | "operator"} role
 * @property {string} network
 */

/**
 * @typedef {object} ChainStatus
 * @property {number | null} height
 * @property {string | null} blind
 * @property {string | null} alarm
 */

/**
 * @typedef {object} FeeReserve
 * @property {number} shortfall_sat
 */

/**
 * @typedef {object} Instance
 * @property {string} id
 * @property {string} state
 * @property {number} capacity_sat
 * @property {number} bond_sat
 * @property {number} delta_ms
 * @property {number} disprove_window
 * @property {number} release_height
 * @property {number} quorum
 * @property {string[]} members
 */

/**
 * @typedef {object} Why
 * @property {string} message
 */

/**
 * @typedef {object} Status
 * @property {string} key
 * @property {string | null} address
 * @property {ChainStatus} chain
 * @property {boolean} operator_connected
 * @property {string | null} operator_problem
 * @property {Why | null} not_accepting
 * @property {boolean} joined
 * @property {Instance[]} instances
 * @property {number} exposure_sat
 * @property {number} share_sat
 * @property {FeeReserve} fee_reserve
 * @property {string | null} double_sign
 * @property {number | null} next_deadline
 */

/**
 * @typedef {object} Balance
 * @property {number} final_sat
 * @property {number} instant_sat
 * @property {number} pending_sat
 * @property {number} exiting_sat
 * @property {number} locked_sat
 * @property {number} onchain_sat
 * @property {number} bonded_sat
 */

/**
 * @typedef {object} Vtxo
 * @property {string} state
 * @property {number} expiry
 */

/**
 * @typedef {object} Activity
 * @property {number} id
 * @property {number} created_at
 * @property {string} kind
 * @property {string} status
 * @property {Why | null} reason
 * @property {number} amount_sat
 * @property {string | null} label
 * @property {number | null} wait_ms
 */

/**
 * @typedef {object} Invoice
 * @property {string} id
 * @property {string} uri
 * @property {number | null} amount_sat
 * @property {string | null} label
 * @property {number} expires_at
 * @property {string} status
 * @property {number} paid_sat
 * @property {number} pending_sat
 * @property {number[]} payments
 */

/**
 * @typedef {object} Peer
 * @property {string} key
 * @property {boolean} connected
 * @property {boolean} caught_up
 * @property {number | null} round_trip_ms
 */

/**
 * @typedef {object} Dispute
 * @property {string} instance
 * @property {string} leaf
 * @property {boolean} holder
 * @property {string} stage
 * @property {DisputeTransaction[]} transactions
 */

/**
 * @typedef {object} DisputeTransaction
 * @property {string} txid
 * @property {string} role
 * @property {string | null} member
 * @property {number} height
 */

/**
 * @typedef {object} OperatorStatus
 * @property {ChainStatus} chain
 * @property {string | null} guard_problem
 * @property {string | null} round_problem
 * @property {boolean} winding_down
 * @property {number} queued_requests
 * @property {Instance[]} instances
 * @property {SetupProgress | null} setup
 * @property {FeeReserve} fee_reserve
 */

/**
 * @typedef {object} OperatorBalance
 * @property {number} available_sat
 * @property {number} pending_sat
 * @property {number} reserve_sat
 * @property {number} in_batches_sat
 * @property {number} collateral_sat
 */

/**
 * @typedef {object} Liquidity
 * @property {Batch[]} batches
 * @property {number} owed_sat
 * @property {number} exposure_sat
 * @property {number} capacity_sat
 * @property {number} earned_sat
 * @property {number} mining_fees_sat
 */

/**
 * @typedef {object} Batch
 * @property {number} expiry
 * @property {number} locked_sat
 */

/**
 * @typedef {object} Round
 * @property {number} id
 * @property {string} commitment
 * @property {string} state
 * @property {number} vtxos
 * @property {number} forfeits
 * @property {number} batch_sat
 * @property {number} earned_sat
 */

/**
 * @typedef {object} SetupProgress
 * @property {string} phase
 * @property {string[]} awaited
 * @property {string | null} error
 */

/**
 * @typedef {object} User
 * @property {string} key
 * @property {boolean} applying
 * @property {boolean} admitted
 * @property {string[]} instances
 * @property {boolean} banned
 * @property {string | null} offence
 */

export {};
