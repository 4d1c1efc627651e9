openapi: 3.1.0
info:
  title: thompson-agent serve
  version: '1'
servers:
- url: http://127.0.0.1:9465
security:
- bearer: []
- apiKey: []
- {}
paths:
  /v1/experiments/{name}/choose:
    parameters:
    - name: name
      in: path
      required: true
      schema:
        description: The experiment.
        type: string
        minLength: 1
        maxLength: 256
        pattern: ^[^\u0000-\u001f]+$
        examples:
        - home
    post:
      operationId: choose
      summary: Choose an arm or a slate, and log the impressions
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Choice'
      responses:
        '200':
          content:
            application/json:
              schema:
                oneOf:
                - $ref: '#/components/schemas/Decision'
                - $ref: '#/components/schemas/Slate'
          description: The choice.
        '400':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The body is no JSON object, has a bad field, or nests over 32 deep.
        '401':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The token is missing or wrong.
        '403':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: There is no token, and Host is not an allowed name.
        '404':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The experiment is not in the config and has no allocation.
        '408':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The body took more than 10 s to arrive.
        '409':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: No arm is left to choose.
        '413':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The body has more than 524288 bytes.
        '415':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The body is not plain application/json.
        '503':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The experiment is not in the config, and the allocations have not been read yet.
  /v1/experiments/{name}/rewards:
    parameters:
    - name: name
      in: path
      required: true
      schema:
        description: The experiment.
        type: string
        minLength: 1
        maxLength: 256
        pattern: ^[^\u0000-\u001f]+$
        examples:
        - home
    post:
      operationId: reward
      summary: Report an outcome
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Reward'
      responses:
        '202':
          content:
            application/json:
              schema:
                type: object
          description: The reward is queued for Kafka.
        '400':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The body is no JSON object, has a bad field, or nests over 32 deep.
        '401':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The token is missing or wrong.
        '403':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: There is no token, and Host is not an allowed name.
        '404':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The experiment is not in the config and has no allocation.
        '408':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The body took more than 10 s to arrive.
        '413':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The body has more than 524288 bytes.
        '415':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The body is not plain application/json.
        '503':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The queue is full. Send the reward again.
  /v1/experiments/{name}/identify:
    parameters:
    - name: name
      in: path
      required: true
      schema:
        description: The experiment.
        type: string
        minLength: 1
        maxLength: 256
        pattern: ^[^\u0000-\u001f]+$
        examples:
        - home
    post:
      operationId: identifyInExperiment
      summary: Link two ids of one person in this experiment
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Identify'
      responses:
        '202':
          content:
            application/json:
              schema:
                type: object
          description: The event is queued for Kafka.
        '400':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The body is no JSON object, has a bad field, or nests over 32 deep.
        '401':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The token is missing or wrong.
        '403':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: There is no token, and Host is not an allowed name.
        '404':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The experiment is not in the config and has no allocation.
        '408':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The body took more than 10 s to arrive.
        '413':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The body has more than 524288 bytes.
        '415':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The body is not plain application/json.
        '503':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The queue is full. Send the event again.
  /v1/identify:
    post:
      operationId: identify
      summary: Link two ids of one person in every experiment of the config
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Identify'
      responses:
        '202':
          content:
            application/json:
              schema:
                type: object
          description: The event is queued for Kafka.
        '400':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The body is no JSON object, has a bad field, or nests over 32 deep.
        '401':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The token is missing or wrong.
        '403':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: There is no token, and Host is not an allowed name.
        '408':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The body took more than 10 s to arrive.
        '413':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The body has more than 524288 bytes.
        '415':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The body is not plain application/json.
        '503':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Error'
          description: The queue is full. Send the event again.
  /ofrep/v1/evaluate/flags/{name}:
    parameters:
    - name: name
      in: path
      required: true
      schema:
        description: The experiment.
        type: string
        minLength: 1
        maxLength: 256
        pattern: ^[^\u0000-\u001f]+$
        examples:
        - home
    post:
      operationId: evaluateFlag
      summary: Choose an arm for an OpenFeature provider, and log the impression
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/EvaluationRequest'
      responses:
        '200':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Evaluation'
          description: The choice.
        '400':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/EvaluationFailure'
          description: The body is no JSON object, has a bad field, or nests over 32 deep.
        '401':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/EvaluationFailure'
          description: The token is missing or wrong.
        '403':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/EvaluationFailure'
          description: There is no token, and Host is not an allowed name.
        '404':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/EvaluationFailure'
          description: The experiment is not in the config and has no allocation.
        '408':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/EvaluationFailure'
          description: The body took more than 10 s to arrive.
        '413':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/EvaluationFailure'
          description: The body has more than 524288 bytes.
        '415':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/EvaluationFailure'
          description: The body is not plain application/json.
        '500':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/EvaluationFailure'
          description: The experiment is not in the config, and the allocations have not been read yet.
  /ofrep/v1/evaluate/flags:
    post:
      operationId: evaluateFlagsBulk
      summary: Always refused, since bulk evaluation cannot tell which arms are shown
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/EvaluationRequest'
      responses:
        '400':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/EvaluationFailure'
          description: Bulk evaluation is not offered.
        '401':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/EvaluationFailure'
          description: The token is missing or wrong.
        '403':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/EvaluationFailure'
          description: There is no token, and Host is not an allowed name.
        '408':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/EvaluationFailure'
          description: The body took more than 10 s to arrive.
        '413':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/EvaluationFailure'
          description: The body has more than 524288 bytes.
        '415':
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/EvaluationFailure'
          description: The body is not plain application/json.
  /healthz:
    get:
      operationId: health
      summary: Liveness
      security: []
      responses:
        '200':
          description: The process answers.
          content:
            text/plain:
              schema:
                type: string
  /readyz:
    get:
      operationId: readiness
      summary: Readiness
      security: []
      responses:
        '200':
          description: The allocations have been read.
          content:
            text/plain:
              schema:
                type: string
        '503':
          description: They have not, and why.
          content:
            text/plain:
              schema:
                type: string
  /metrics:
    get:
      operationId: metrics
      summary: Metrics
      security: []
      responses:
        '200':
          description: In Prometheus's text format.
          content:
            text/plain:
              schema:
                type: string
components:
  securitySchemes:
    bearer:
      type: http
      scheme: bearer
    apiKey:
      type: apiKey
      in: header
      name: X-API-Key
  schemas:
    Choice:
      description: What to choose among. Every field is optional.
      type: object
      properties:
        unit:
          description: A user or a session, which keeps its arm while the allocation allows.
          type:
          - string
          - integer
          - boolean
          - 'null'
          minLength: 1
          maxLength: 256
          minimum: -9007199254740991
          maximum: 9007199254740991
        previous_unit:
          description: Another id of the same person, which is linked to unit.
          type:
          - string
          - integer
          - boolean
          - 'null'
          minLength: 1
          maxLength: 256
          minimum: -9007199254740991
          maximum: 9007199254740991
        segment:
          description: A group of users with posteriors of its own.
          type:
          - string
          - integer
          - boolean
          - 'null'
          minLength: 1
          maxLength: 256
          minimum: -9007199254740991
          maximum: 9007199254740991
        eligible:
          description: Choose only among these arms.
          type:
          - array
          - 'null'
          items:
            description: An arm.
            type:
            - string
            - integer
            - boolean
            minLength: 1
            maxLength: 256
            minimum: -9007199254740991
            maximum: 9007199254740991
          maxItems: 20000
          minItems: 1
        exclude:
          description: Never choose these arms.
          type:
          - array
          - 'null'
          items:
            description: An arm.
            type:
            - string
            - integer
            - boolean
            minLength: 1
            maxLength: 256
            minimum: -9007199254740991
            maximum: 9007199254740991
          maxItems: 20000
        context:
          description: What is known of the visitor, for a contextual experiment.
          type:
          - object
          - 'null'
          propertyNames:
            description: A feature.
            type: string
            minLength: 1
            maxLength: 256
          additionalProperties:
            type:
            - string
            - number
            - boolean
            - 'null'
          maxProperties: 128
        fallback:
          description: 'Serves when no allocation is known or no arm is left: an arm, arms to split evenly,
            or arms with weights.'
          anyOf:
          - description: An arm.
            type:
            - string
            - integer
            - boolean
            - 'null'
            minLength: 1
            maxLength: 256
            minimum: -9007199254740991
            maximum: 9007199254740991
          - type: array
            items:
              description: An arm.
              type:
              - string
              - integer
              - boolean
              minLength: 1
              maxLength: 256
              minimum: -9007199254740991
              maximum: 9007199254740991
            minItems: 1
          - type: object
            propertyNames:
              description: An arm.
              type: string
              minLength: 1
              maxLength: 256
            additionalProperties:
              type: number
              minimum: 0
            minProperties: 1
        slate:
          description: Ask for a slate of this many arms.
          type:
          - integer
          - 'null'
          minimum: 1
          maximum: 200
      required: []
      additionalProperties: false
      examples:
      - unit: user-42
        exclude:
        - b
    Decision:
      description: The arm to show.
      type: object
      properties:
        experiment:
          description: The experiment.
          type: string
          minLength: 1
          maxLength: 256
        decision_id:
          description: Unique. Send it back with the reward.
          type: string
          minLength: 1
          maxLength: 256
        arm:
          description: The arm to show.
          type: string
          minLength: 1
          maxLength: 256
        probability:
          description: The probability with which this arm was drawn.
          type: number
          exclusiveMinimum: 0
          maximum: 1
        segment:
          description: As in the request.
          type:
          - string
          - 'null'
          minLength: 1
          maxLength: 256
        is_fallback:
          description: The arm came from a fallback, and not from an allocation.
          type: boolean
      required:
      - experiment
      - decision_id
      - arm
      - probability
      - segment
      - is_fallback
      additionalProperties: false
    Slate:
      description: Several different arms, best first. It is shorter than asked if the arms run out.
      type: object
      properties:
        experiment:
          description: The experiment.
          type: string
          minLength: 1
          maxLength: 256
        decisions:
          type: array
          minItems: 1
          maxItems: 200
          items:
            description: One position.
            type: object
            properties:
              experiment:
                description: The experiment.
                type: string
                minLength: 1
                maxLength: 256
              decision_id:
                description: Unique. Send it back with the reward.
                type: string
                minLength: 1
                maxLength: 256
              arm:
                description: The arm to show.
                type: string
                minLength: 1
                maxLength: 256
              probability:
                description: The probability of this arm at this position.
                type: number
                exclusiveMinimum: 0
                maximum: 1
              segment:
                description: As in the request.
                type:
                - string
                - 'null'
                minLength: 1
                maxLength: 256
              is_fallback:
                description: The arm came from a fallback, and not from an allocation.
                type: boolean
              position:
                description: The place in the slate, from 1.
                type: integer
                minimum: 1
                maximum: 200
              estimated:
                description: The probability is a Monte Carlo estimate.
                type: boolean
            required:
            - experiment
            - decision_id
            - arm
            - probability
            - segment
            - is_fallback
            - position
            - estimated
            additionalProperties: false
      required:
      - experiment
      - decisions
      additionalProperties: false
    Reward:
      description: One outcome, or the totals of many outcomes of one arm. Other fields are ignored.
      type: object
      properties:
        event_id:
          description: A second event with this id is dropped.
          type:
          - string
          - integer
          - boolean
          - 'null'
          minLength: 1
          maxLength: 256
          minimum: -9007199254740991
          maximum: 9007199254740991
        timestamp:
          description: 'When it happened: ISO 8601, or epoch seconds, milliseconds, microseconds or nanoseconds.'
          type:
          - string
          - number
          - 'null'
          pattern: ^(19[7-9]\d|[2-9]\d{3})-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d(:?\d\d)?)?)?$|^\d{1,19}(\.\d+)?$
          minimum: 0
          exclusiveMaximum: 1.0e+20
        segment:
          description: A group of users with posteriors of its own.
          type:
          - string
          - integer
          - boolean
          - 'null'
          minLength: 1
          maxLength: 256
          minimum: -9007199254740991
          maximum: 9007199254740991
        arm:
          description: The arm that was shown.
          type:
          - string
          - integer
          - boolean
          - 'null'
          minLength: 1
          maxLength: 256
          minimum: -9007199254740991
          maximum: 9007199254740991
        decision_id:
          description: The decision or impression that earned the reward.
          type:
          - string
          - integer
          - boolean
          - 'null'
          minLength: 1
          maxLength: 256
          minimum: -9007199254740991
          maximum: 9007199254740991
        unit:
          description: The user or visitor, by which a reward can find its decision.
          type:
          - string
          - integer
          - boolean
          - 'null'
          minLength: 1
          maxLength: 256
          minimum: -9007199254740991
          maximum: 9007199254740991
        previous_unit:
          description: Another id of the same person, which is linked to unit.
          type:
          - string
          - integer
          - boolean
          - 'null'
          minLength: 1
          maxLength: 256
          minimum: -9007199254740991
          maximum: 9007199254740991
        reward:
          description: Within reward_range.
          type:
          - number
          - boolean
          - 'null'
        trials:
          description: The number of outcomes.
          type:
          - integer
          - 'null'
          minimum: 0
          maximum: 1000000000000000
        successes:
          description: At most trials.
          type:
          - number
          - 'null'
          minimum: 0
          maximum: 1000000000000000
      oneOf:
      - title: one outcome
        allOf:
        - required:
          - reward
          properties:
            reward:
              not:
                type: 'null'
        - properties:
            trials:
              type: 'null'
            successes:
              type: 'null'
        anyOf:
        - required:
          - arm
          properties:
            arm:
              not:
                type: 'null'
        - required:
          - decision_id
          properties:
            decision_id:
              not:
                type: 'null'
        - required:
          - unit
          properties:
            unit:
              not:
                type: 'null'
      - title: totals
        allOf:
        - required:
          - arm
          - trials
          - successes
          properties:
            arm:
              not:
                type: 'null'
            trials:
              not:
                type: 'null'
            successes:
              not:
                type: 'null'
        - properties:
            reward:
              type: 'null'
            decision_id:
              type: 'null'
      examples:
      - decision_id: d1
        reward: 1
    Identify:
      description: Two ids belong to one person, as after a login.
      type: object
      properties:
        unit:
          description: The id that the person has now.
          type:
          - string
          - integer
          - boolean
          minLength: 1
          maxLength: 256
          minimum: -9007199254740991
          maximum: 9007199254740991
        previous_unit:
          description: The id that the person had before.
          type:
          - string
          - integer
          - boolean
          minLength: 1
          maxLength: 256
          minimum: -9007199254740991
          maximum: 9007199254740991
      required:
      - unit
      - previous_unit
      additionalProperties: false
      examples:
      - unit: user-42
        previous_unit: anon-7
    Error:
      description: Why the request was not served.
      type: object
      properties:
        reason:
          description: The cause as one word, for programs.
          type: string
        error:
          description: The cause, for people.
          type: string
      required:
      - reason
      - error
      additionalProperties: false
    EvaluationRequest:
      description: OpenFeature's evaluation context. A contextual experiment takes any other text, number
        or boolean as a feature. Other experiments ignore them.
      type: object
      properties:
        context:
          type:
          - object
          - 'null'
          properties:
            targetingKey:
              description: A user or a session, which keeps its arm while the allocation allows.
              type:
              - string
              - integer
              - boolean
              - 'null'
              minLength: 1
              maxLength: 256
              minimum: -9007199254740991
              maximum: 9007199254740991
            previous_unit:
              description: Another id of the same person, which is linked to unit.
              type:
              - string
              - integer
              - boolean
              - 'null'
              minLength: 1
              maxLength: 256
              minimum: -9007199254740991
              maximum: 9007199254740991
            segment:
              description: A group of users with posteriors of its own.
              type:
              - string
              - integer
              - boolean
              - 'null'
              minLength: 1
              maxLength: 256
              minimum: -9007199254740991
              maximum: 9007199254740991
            eligible:
              description: Choose only among these arms.
              type:
              - array
              - 'null'
              items:
                description: An arm.
                type:
                - string
                - integer
                - boolean
                minLength: 1
                maxLength: 256
                minimum: -9007199254740991
                maximum: 9007199254740991
              maxItems: 20000
              minItems: 1
            exclude:
              description: Never choose these arms.
              type:
              - array
              - 'null'
              items:
                description: An arm.
                type:
                - string
                - integer
                - boolean
                minLength: 1
                maxLength: 256
                minimum: -9007199254740991
                maximum: 9007199254740991
              maxItems: 20000
      examples:
      - context:
          targetingKey: user-42
          plan: free
    Evaluation:
      description: The arm, as the value of a string flag.
      type: object
      properties:
        key:
          description: The experiment.
          type: string
          minLength: 1
          maxLength: 256
        value:
          description: The arm to show.
          type: string
          minLength: 1
          maxLength: 256
        variant:
          description: The arm to show.
          type: string
          minLength: 1
          maxLength: 256
        reason:
          const: SPLIT
        metadata:
          description: The rest of the decision.
          type: object
          properties:
            decision_id:
              description: Unique. Send it back with the reward.
              type: string
              minLength: 1
              maxLength: 256
            probability:
              description: The probability with which this arm was drawn.
              type: number
              exclusiveMinimum: 0
              maximum: 1
            is_fallback:
              description: The arm came from a fallback, and not from an allocation.
              type: boolean
          required:
          - decision_id
          - probability
          - is_fallback
          additionalProperties: false
      required:
      - key
      - value
      - variant
      - reason
      - metadata
      additionalProperties: false
    EvaluationFailure:
      description: Why the flag was not evaluated.
      type: object
      properties:
        key:
          description: The flag. Absent in bulk evaluation.
          type: string
        errorCode:
          enum:
          - PARSE_ERROR
          - INVALID_CONTEXT
          - FLAG_NOT_FOUND
          - GENERAL
        errorDetails:
          description: The cause, for people.
          type: string
      required:
      - errorCode
      - errorDetails
      additionalProperties: false
