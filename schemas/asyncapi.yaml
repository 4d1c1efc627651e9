asyncapi: 3.0.0
info:
  title: thompson-agent
  version: 0.2.0
  description: Topics have their default names. Read them with read_committed.
defaultContentType: application/json
servers:
  kafka:
    host: localhost:9092
    protocol: kafka
channels:
  rewards:
    address: bandit.rewards
    description: Any input event, with any key. The default type is reward.
    messages:
      reward:
        $ref: '#/components/messages/reward'
      request:
        $ref: '#/components/messages/request'
      impression:
        $ref: '#/components/messages/impression'
      identify:
        $ref: '#/components/messages/identify'
      arms:
        $ref: '#/components/messages/arms'
      control:
        $ref: '#/components/messages/control'
  requests:
    address: bandit.requests
    description: Any input event, with any key. The default type is request.
    messages:
      reward:
        $ref: '#/components/messages/reward'
      request:
        $ref: '#/components/messages/request'
      impression:
        $ref: '#/components/messages/impression'
      identify:
        $ref: '#/components/messages/identify'
      arms:
        $ref: '#/components/messages/arms'
      control:
        $ref: '#/components/messages/control'
  decisions:
    address: bandit.decisions
    description: Keyed by experiment.
    messages:
      decision:
        $ref: '#/components/messages/decision'
      slate:
        $ref: '#/components/messages/slate'
  allocations:
    address: bandit.allocations
    description: Compacted. Keyed by experiment, or by experiment, U+001F and segment. A tombstone withdraws
      an allocation.
    messages:
      allocation:
        $ref: '#/components/messages/allocation'
  dead_letters:
    address: bandit.dead-letters
    description: Refused events.
    messages:
      dead_letter:
        $ref: '#/components/messages/dead_letter'
operations:
  receive_rewards:
    action: receive
    channel:
      $ref: '#/channels/rewards'
  receive_requests:
    action: receive
    channel:
      $ref: '#/channels/requests'
  send_decisions:
    action: send
    channel:
      $ref: '#/channels/decisions'
  send_allocations:
    action: send
    channel:
      $ref: '#/channels/allocations'
  send_dead_letters:
    action: send
    channel:
      $ref: '#/channels/dead_letters'
components:
  messages:
    reward:
      summary: One outcome, or the totals of many outcomes of one arm.
      payload:
        $ref: ./reward.json
    request:
      summary: Asks for decisions. Count times slate is at most 1000000.
      payload:
        $ref: ./request.json
    impression:
      summary: A decision that was made outside the agent.
      payload:
        $ref: ./impression.json
    identify:
      summary: Two ids belong to one person, as after a login.
      payload:
        $ref: ./identify.json
    arms:
      summary: Adds and retires arms. No arm is in both lists.
      payload:
        $ref: ./arms.json
    control:
      summary: An operator's order for a whole experiment.
      payload:
        $ref: ./control.json
    decision:
      summary: The arm to show.
      payload:
        $ref: ./decision.json
    slate:
      summary: Several different arms, best first.
      payload:
        $ref: ./slate.json
    allocation:
      summary: The probability with which each arm is now chosen.
      payload:
        $ref: ./allocation.json
    dead_letter:
      summary: The bytes of a refused event.
      contentType: application/octet-stream
      payload:
        type: string
        format: binary
      headers:
        type: object
        properties:
          reason:
            enum:
            - unreadable
            - invalid
            - unknown_experiment
            - unknown_arm
            - no_eligible_arm
            - arm_mismatch
            - late
            - early
            - unjoined
            - limit
          message:
            type: string
            description: What was wrong.
          topic:
            type: string
            description: Where the event was read.
          partition:
            type: string
            pattern: ^\d+$
          offset:
            type: string
            pattern: ^\d+$
          timestamp:
            type: string
            pattern: ^\d+$
            description: The original record's, in milliseconds.
          truncated:
            type: string
            pattern: ^\d+$
            description: The original size, if the value is cut short.
        required:
        - reason
        - message
        - topic
        - partition
        - offset
